"""Roles within one trial, for people and for software."""
