"""Result files: their layout, their blocks, and writing them safely."""
