"""What `poc team` and `poc join` do."""
