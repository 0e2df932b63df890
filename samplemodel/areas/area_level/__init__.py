"""The area-level model of Fay and Herriot. docs/methods/area-level.md derives it."""
