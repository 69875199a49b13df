"""The warnings about a solution, and the errors for the lack of one."""
