"""What a cell plays: an agent's runs, their lengths, and a trial of its speed."""
