"""Lee and Zhang's protocols, the benchmark that they are compared with, and their bounds."""
