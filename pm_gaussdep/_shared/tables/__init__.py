"""The one door for users' tables, which are never modified."""
