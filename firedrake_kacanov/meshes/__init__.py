"""The problem on other meshes: nested iteration and adaptive refinement."""
