"""Find patterns on a timeline, wherever along its units they lie."""
