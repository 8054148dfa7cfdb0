"""`mixid run`: connects the procedure and the pipeline to ECU, broker, disk and clock."""
