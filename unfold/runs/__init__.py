"""What a training or an evaluation does, as functions that the commands and notebooks share."""
