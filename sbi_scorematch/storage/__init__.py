"""Saved files: their schema, and a migration for each old format."""
