"""PostgreSQL and the secret key: where everything that must last is kept."""
