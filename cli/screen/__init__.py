"""The screen of `poc talk`."""
