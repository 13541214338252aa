"""How a running trial is doing: its recruitment, and what needs attention. No arm is shown."""
