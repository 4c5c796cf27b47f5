"""What each contract pays. None knows how it is valued."""
