"""Settings, the team file, and the reading of text files."""
