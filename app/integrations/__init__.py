"""All that calls out: email, webhooks and REDCap.

`notices.post` writes a notice and its deliveries in the transaction of the change that it tells
of. The worker sends them through `deliveries`, so no request waits for one or fails with it.
"""
