"""What statisticians read: loss, bias, shares and balance."""
