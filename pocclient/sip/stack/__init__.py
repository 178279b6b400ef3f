"""SIP itself: syntax, transports, transactions, dialogs and digest. It knows nothing of PoC."""
