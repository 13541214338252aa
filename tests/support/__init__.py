"""What the tests share: sample designs, a textbook engine, and ways to drive a real service."""
