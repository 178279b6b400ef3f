"""The SIP client: registration, and the kinds of call."""
