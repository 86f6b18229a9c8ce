module wsmp

go 1.19
