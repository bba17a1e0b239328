"""The `mrstat` command."""
