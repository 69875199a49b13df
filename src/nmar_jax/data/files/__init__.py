"""Files in and out. A misread would be a wrong estimate, so whatever is ambiguous is refused or reported."""
