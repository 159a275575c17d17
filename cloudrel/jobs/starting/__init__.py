"""`cloudrel init`: looks at a database or a Prometheus, and drafts the settings that read it."""
