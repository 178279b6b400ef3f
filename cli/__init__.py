"""The `poc` command. It uses only the public SDK."""
