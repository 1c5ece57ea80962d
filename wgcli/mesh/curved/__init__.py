"""The true shape behind a mesh's chords, and the round shapes that have no curve yet."""
