"""Reading a survey's sampling design from its columns."""
