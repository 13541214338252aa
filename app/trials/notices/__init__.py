"""A trial's notices and webhooks. `app.integrations` sends them."""
