"""A reservoir's steps with the elastic rock around it condensed, so that only the reservoir's cells are worked on."""
