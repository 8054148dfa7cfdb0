"""The asyncio shell around the procedure and the pipeline."""
