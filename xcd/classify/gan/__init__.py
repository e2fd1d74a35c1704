"""The conditional GAN of Lebedev et al. 2018.

``network`` is section 3.2's architecture, ``game`` its two training steps and equations 3 to 6, and ``synthetic`` the
data of sections 4.1 and 4.2. ``state``, ``scene`` and ``synthetic`` can be imported without torch.
"""
