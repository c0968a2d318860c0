"""The default method, which chooses among the others and has one confirm another."""
