"""One file for each kind of thing that pools may share. Each gives the rows' `Scores`."""
