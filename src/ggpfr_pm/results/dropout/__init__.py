"""What becomes of the averages if curves do not drop out at random."""
