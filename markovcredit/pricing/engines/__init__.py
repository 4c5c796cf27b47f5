"""How contracts are valued. None knows which instrument it values."""
