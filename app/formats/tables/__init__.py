"""Reads tables as people save and export them. What could mean two things is refused."""
