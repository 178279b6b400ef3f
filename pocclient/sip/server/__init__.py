"""The SIP server: the registrar, the focus and the directory."""
