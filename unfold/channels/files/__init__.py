"""Channels from the files that users bring."""
