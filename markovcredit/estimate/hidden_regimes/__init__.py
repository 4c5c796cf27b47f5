"""A hidden economy that is common to all issuers."""
