"""The bench config: its schema, and the reader of the YAML that people type."""
