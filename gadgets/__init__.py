"""The built-in pipeline stages. Installed as `mrstat.gadgets`, and found by entry point."""
