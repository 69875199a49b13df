"""One file or folder per method: its dataclass, then its equations."""
