"""The conditional GAN. Only ``network`` and ``training`` import torch."""
