from bayes_spfa._cli import main

if __name__ == "__main__":
    main()
