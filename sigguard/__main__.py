from sigguard.cli import main

main(prog_name="sigguard")
