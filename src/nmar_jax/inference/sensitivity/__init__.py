"""How far an answer depends on what is assumed about the nonrespondents."""
