"""The readers and writers of each format, and the rules that find a table among a file's rows."""
