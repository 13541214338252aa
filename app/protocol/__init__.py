"""What a trial declares (arms, variables, rules and sites), its checks, and its wording."""
