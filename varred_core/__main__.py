from varred_core.cli import main

main()
