"""Each module here is one command. Heavy imports wait inside them, so that --help and usage errors come at once."""
