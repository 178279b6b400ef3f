"""What `poc serve` runs beside the servers: the log, the metrics and the admin socket."""
