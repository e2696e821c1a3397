from locbin.cli import main

main()
