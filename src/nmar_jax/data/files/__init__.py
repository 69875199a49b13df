"""Reading and writing survey files. A misread is a wrong estimate, so what is ambiguous is refused or reported."""
