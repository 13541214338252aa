"""Who may do what: tokens, roles and the guard on each route."""
