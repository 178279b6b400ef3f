"""What PoC adds to SIP, for client and server alike: its names, headers and XML documents."""
