"""Expected credit loss of loans, in the manner of IFRS 9 and CECL."""
