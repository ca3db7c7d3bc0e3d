"""Reading PyPSA networks as uncertain models, and writing plans back into them.

PyPSA builds the model. `probing` finds where the uncertain attributes enter it, and `checking` confirms that at real
outcomes.
"""
