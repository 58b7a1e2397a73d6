from tdopf_jax._cli import main

main()
