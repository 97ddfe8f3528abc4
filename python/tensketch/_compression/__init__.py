"""Dense data to a small file and back: a rounded Tucker model of each block, entropy coded."""
