"""Routes through the ports of Kaldi. They run in a `peer_process`, and use nothing of asrkit."""
